"""`check_scale_mixture`: whether data could come from a scale mixture of normals."""
