"""The thresholds that decide a fit."""
