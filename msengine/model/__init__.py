"""The fit that users hold, its summaries and checks. Import the public names from `msengine`."""
