"""Study files and resumable sweeps."""
