"""What a fitted model says of a log's own customers."""
