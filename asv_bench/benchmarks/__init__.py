"""Each benchmark times sqrtfilt beside a peer, checks both answers, and tracks the ratio."""
