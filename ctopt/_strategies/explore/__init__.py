"""Looking for more KKT points: along curves from those already found, and from new starts."""
