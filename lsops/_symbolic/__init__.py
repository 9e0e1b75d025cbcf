"""What the pattern decides: graphs, structure, orderings, trees and supernodes."""
