from varflow._cli import main

main(prog_name="varflow")
