"""The nodes of torch's graph: one for each public function, and what those share."""
