"""Data on its way in and out. It builds no sensor."""
