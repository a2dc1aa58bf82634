# The ISAS walks of SFUISE (Li, Cao and Hanebeck): an example of mapping a vendor's own message.
/**:
  ros__parameters:
    uwb:
      topic: /rtls_flares
      value_field: ranges.range
      anchor_field: ranges.id
      valid_field: ranges.ra
      tags: [0.1, -0.025, 0.0]
