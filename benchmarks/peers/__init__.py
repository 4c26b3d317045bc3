"""The programs that sketchpipe is measured against, each with its best settings."""
