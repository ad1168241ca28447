"""The endpoints. Each reads its request, hands the work to a lower layer, and writes the reply."""
