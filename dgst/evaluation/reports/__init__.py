"""The figures and the pages of reports."""
