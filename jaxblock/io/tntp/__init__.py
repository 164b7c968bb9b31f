"""The files of Transportation Networks for Research."""
