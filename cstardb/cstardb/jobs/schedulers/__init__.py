"""The places where a job can run: this machine, Slurm, or a folder that is carried to another cluster."""
