# Calls a user's R function for each request. workers.py describes the messages, and rule.py a
# request. It needs base R alone, and its names are hidden from the user's code.
local(envir = new.env(parent = baseenv()), {
  input <- file("stdin", "rb")

  receive <- function() {
    digits <- readBin(input, "raw", 12L)
    if (length(digits) < 12L) quit(save = "no")
    size <- as.numeric(rawToChar(digits))
    high <- readBin(input, "raw", size)
    low <- readBin(input, "raw", size)
    rawShift(high, 4L) | (low & as.raw(15L))
  }

  receive_lines <- function() {
    text <- rawToChar(receive())
    Encoding(text) <- "UTF-8"
    strsplit(text, "\n", fixed = TRUE)[[1L]]
  }

  # On stderr, which is not buffered, and which the user's sink() leaves alone.
  reply <- function(text) {
    writeLines(paste0("@tuna-mse@", enc2utf8(text)), stderr(), useBytes = TRUE)
    flush(stderr())
  }

  failure <- function(error) {
    call <- conditionCall(error)
    name <- if (is.call(call) && is.name(call[[1L]])) as.character(call[[1L]]) else "eval"
    place <- if (name %in% c("eval", "rule", "parse")) "" else paste0("in ", name, "(): ")
    text <- gsub("[[:space:]]+", " ", paste0(place, conditionMessage(error), collapse = " "))
    paste("failure", substr(text, 1L, 500L))
  }

  outcome <- function(tac) {
    if (length(tac) != 1L) {
      sprintf("failure it returned %d values, and must return one number", length(tac))
    } else if (is.atomic(tac) && (is.na(tac) || is.infinite(tac))) {
      paste("failure it returned", format(tac))
    } else if (!is.numeric(tac)) {
      paste0("failure it returned a ", class(tac)[1L], ", and must return a number")
    } else {
      sprintf("value %.17g", as.numeric(tac))
    }
  }

  loaded <- function(file, name, code) {
    eval(parse(text = code, srcfile = file, encoding = "UTF-8"), globalenv())
    found <- get0(name, globalenv(), mode = "function")
    if (is.null(found)) stop("it defines no function named ", name, ".", call. = FALSE)
    arguments <- names(formals(found))
    if (length(arguments) < 2L && !"..." %in% arguments) {
      stop(name, " must take two arguments, data and multiplier.", call. = FALSE)
    }
    found
  }

  as_data <- function(request, estimated, indices, fleets) {
    years <- as.integer(request[5L]) + seq_len(request[6L]) - 1L
    labels <- as.character(years)
    n <- length(indices)
    by_year <- matrix(request[-seq_len(6L + length(estimated))], ncol = 1L + 2L * n + length(fleets))
    by_year[is.nan(by_year)] <- NA_real_
    columns <- function(before, names) {
      values <- by_year[seq_along(years), before + seq_along(names), drop = FALSE]
      dimnames(values) <- list(labels, names)
      values
    }
    list(
      year = as.integer(request[3L]),
      years = years,
      catch = `names<-`(by_year[seq_along(years), 1L], labels),
      index = columns(1L, indices),
      index_cv = columns(1L + n, indices),
      fleet_catch = columns(1L + 2L * n, fleets),
      last_tac = request[4L],
      estimate = as.list(`names<-`(request[6L + seq_along(estimated)], estimated)),
      seed = as.integer(request[1L])
    )
  }

  setup <- receive_lines()
  rule <- tryCatch(loaded(setup[1L], setup[2L], setup[-(1:2)]), error = function(error) {
    reply(failure(error))
    quit(save = "no")
  })
  reply("value 0")

  repeat {
    header <- receive_lines()
    names <- lapply(strsplit(header[-1L], "\t", fixed = TRUE), `[`, -1L)
    bytes <- receive()
    numbers <- readBin(bytes, "double", length(bytes) / 8L, endian = "little")
    requests <- matrix(numbers, ncol = as.integer(header[1L]))
    for (call in seq_len(ncol(requests))) {
      data <- as_data(requests[, call], names[[1L]], names[[2L]], names[[3L]])
      multiplier <- requests[2L, call]
      set.seed(data$seed)
      text <- tryCatch(outcome(rule(data, multiplier)), error = failure)
      flush(stdout())
      reply(text)
    }
  }
})
