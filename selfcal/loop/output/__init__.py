"""What a run writes: its folder, checkpoints, summary and report. No decision is made here."""
