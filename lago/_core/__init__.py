"""The five interfaces, their records and their rules. It uses nothing else of ours."""
