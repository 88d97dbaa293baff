"""The kinds of model. Nothing else imports them, so nothing else can ask which one it holds."""
