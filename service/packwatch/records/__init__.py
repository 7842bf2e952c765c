"""What passes between the stages. No logic."""
