"""Species, echo times and the small matrices that follow from them: host, float64, no images."""
