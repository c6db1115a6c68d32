"""What is kept between the rows and the results: blocks, and the steps of later passes."""
