"""Forms with nonlocal terms, and their assembly."""
