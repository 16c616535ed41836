"""What is proved about the states that a truncation leaves out."""
