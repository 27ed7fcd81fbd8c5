"""These modules check an opened split for problems, and describe it to the user."""
