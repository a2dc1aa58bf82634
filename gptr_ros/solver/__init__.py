"""Normal equations, Levenberg–Marquardt, robust losses and marginalization. Knows no sensor."""
