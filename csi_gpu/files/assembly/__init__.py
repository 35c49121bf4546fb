"""From any format's images or variables to echoes."""
