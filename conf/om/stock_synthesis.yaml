# A Stock Synthesis assessment: data=Report.sso, gzipped or not
_target_: mse.truths.stock_synthesis.settings.StockSynthesis
