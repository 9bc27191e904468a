"""What numerics can find out about any law, given only its density and its atoms."""
