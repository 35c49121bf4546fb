"""How far the maps can be believed."""
