"""Read the user's arguments: X by its columns' roles, y, and the period."""
