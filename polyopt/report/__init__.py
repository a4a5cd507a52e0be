"""Results as files: result.json for programs, and report.html for people."""
