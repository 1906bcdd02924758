"""How the tasks of a job folder are shared out and run."""
