"""Heavy clusters of near-duplicates: LFCCount, from chapter 5 of Vorsanger's thesis."""
