"""Special functions with their derivative rules. They follow the caller's precision."""
