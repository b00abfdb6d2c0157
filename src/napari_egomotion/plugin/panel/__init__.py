"""The dock with the motion's table and plot."""
