"""What a user declares: models, economics and schedules."""
