"""The one batched runner, and the folder that a run writes and resumes from."""
