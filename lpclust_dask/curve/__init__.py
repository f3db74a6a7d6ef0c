"""From a summary to the cost, the interval and the advice for each k. Start at final_stage.py."""
