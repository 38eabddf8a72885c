"""What a map is fitted to: an unnormalised log density with named outputs."""
