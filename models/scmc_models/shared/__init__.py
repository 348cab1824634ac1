"""What the families of completers share."""
