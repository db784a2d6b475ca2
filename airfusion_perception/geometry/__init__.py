"""Poses, boxes, overlap and the pillar grid."""
