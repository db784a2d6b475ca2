"""The over-the-air protocol. Start reading at airfusion.py, which runs the paper's steps."""
