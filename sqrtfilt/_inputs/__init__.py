"""Whatever a user passes becomes a plain array, or a clear error."""
