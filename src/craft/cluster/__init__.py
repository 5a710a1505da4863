"""The devices and the processes of a job."""
