"""The tracker's database: its tables, its migrations, and all that differs between the engines."""
