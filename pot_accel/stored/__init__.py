"""The form in which results are pickled, and the migration of earlier forms."""
