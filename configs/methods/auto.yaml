# The quickest method that suits the problem, and the next if its verdict is bad.
auto: true
