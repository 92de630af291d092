"""Write a commented plan file to edit, from a template or from an export."""
