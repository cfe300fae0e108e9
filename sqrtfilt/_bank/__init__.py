"""Many small filters, stepped together."""
