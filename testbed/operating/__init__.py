"""A controller that stays up, its queue of jobs, and the client that an operator uses."""
