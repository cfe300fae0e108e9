"""The races of race.py, one module a job: each sets peers against the workloads of that job."""
