"""Running a traced function from a tape of instructions, which spares compiling it."""
