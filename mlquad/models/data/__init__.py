"""Reading a user's data frame: its columns, their types and their rank."""
