"""From undersampled k-space to echoes, with the caller's own operator."""
