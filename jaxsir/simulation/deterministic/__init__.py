"""What a model does in the limit of a large population."""
