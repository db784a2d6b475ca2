# Control and pilots cross the channel, under a deadline. All steps beyond the paper are on.
{}
