"""Ghiassian, Rafiee & Sutton (2017), the first study of Emphatic TD on Mountain Car."""
