# Control and pilots cross the channel, under a deadline. The steps beyond the paper are on, but
# for regularised inversion.
{}
