"""Playwright helpers for user actions on a page."""


def click_button(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def find_control(scope, label):
    return scope.get_by_label(label, exact=True).filter(visible=True)


def choose_file(page, text):
    file = {"name": "<b>file.csv", "mimeType": "text/csv", "buffer": text.encode()}
    find_control(page, "File").set_input_files(file)


def has_no_horizontal_overflow(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def get_field_error(page, label):
    return page.locator(".field", has=find_control(page, label)).get_by_role("alert")


def save_settings(page):
    click_button(page, "Save")
    with page.expect_response(lambda response: response.request.method == "PUT") as response_info:
        click_button(page, "Save changes")
    assert response_info.value.ok, response_info.value.text()
